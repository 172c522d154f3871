// A change to the grid, as advice proposes it and a what-if tries it: {kind, element, value?}.
// Its kind is the name of the what-if's parameter: open, close, tap or move.

export function changesOf({ moves, actions = [] }) {
  return [
    ...actions.map(({ kind, element, position }) => ({ kind, element, value: position ?? undefined })),
    ...moves.map(({ unit, mw }) => ({ kind: "move", element: unit, value: mw })),
  ];
}

export function changeText({ kind, element, value }) {
  if (kind === "tap") return `Set the tap of ${element} to ${value}`;
  if (kind === "move") return `${value < 0 ? "▼ Lower" : "▲ Raise"} ${element} by ${Math.abs(value).toFixed(1)} MW`;
  return `${kind === "open" ? "Open" : "Close"} ${element}`;
}

export const queryPair = ({ kind, element, value }) => [kind, value === undefined ? element : `${element}=${value}`];
