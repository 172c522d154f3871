"""Advice: the cheapest remedial actions that lift Ω to a target. Nothing is sent to any equipment.

`search` walks a tree of discrete actions, in the order that `screening` gives them. For each set of
actions, `controls` says what can still be moved, `programme` proposes the moves, and `trials`
evaluates them exactly. `advising` turns the result into an `Advice`.

This package may import the rest of `online`, but not the service or its record.
"""
