"""Measures how good the models are: scores, promotion checks, backtests, comparisons and tuning.

"The paper" is the one by Meng and others that the README cites. The CRPS (continuous ranked
probability score) is the mean error of a whole distribution, in units of margin. *Persistence* is
the baseline forecast: the present margins plus a random step from other days.

The package may import every other package except `cli`, `flows` and `tasks`. It uses Ray and Great
Expectations, but not Prefect.
"""
