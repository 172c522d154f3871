"""The Prefect tasks: one for each stage of the nightly run, the backtest and pruning.

A task calls the code that does the work, and shows its progress and results in Prefect's UI. This
package may import any other except `flows` and `cli`.
"""
