"""The models that forecast the joint distribution of the flowgates' margins, and their training.

`networks/` has the torch modules, `distributions/` the distributions that they describe, and
`forecaster.Forecaster` a trained model. The package knows nothing about grids. It may import
`infra`, `tables` and `common`, but not Prefect.

"The paper" is the one by Meng and others that the README cites, and a number in brackets, such as
(17), is one of its equations. As in the paper, a *unit* here is a monotone function of one
flowgate's margin, and not a generator. In shapes, B counts states, G flowgates, F measurements or
inputs, and K the components of a mixture.

Numerical constants are engineering judgements unless a comment gives their source.
"""
