// A change to the grid, as advice proposes it and a what-if tries it: {kind, element, value?, starts?}.
// Its kind is the name of the what-if's parameter: open, close, tap or move.

// A unit that is started has its MW among the moves, and moving it is what starts it.
export function changesOf({ moves, actions = [] }) {
  const started = actions.filter(({ kind }) => kind === "start").map(({ element }) => element);
  return [
    ...actions.filter(({ kind }) => kind !== "start").map(({ kind, element, position }) => ({ kind, element, value: position })),
    ...moves.map(({ unit, mw }) => ({ kind: "move", element: unit, value: mw, starts: started.includes(unit) })),
  ];
}

export function changeText({ kind, element, value, starts }) {
  if (kind === "tap") return `Set the tap of ${element} to ${value}`;
  if (kind !== "move") return `${kind === "open" ? "Open" : "Close"} ${element}`;
  const amount = `${Math.abs(value).toFixed(1)} MW`;
  if (starts) return `▲ Start ${element}, and load it to ${amount}`;
  return `${value < 0 ? "▼ Lower" : "▲ Raise"} ${element} by ${amount}`;
}

export const queryPair = ({ kind, element, value }) => [kind, value === undefined ? element : `${element}=${value}`];
