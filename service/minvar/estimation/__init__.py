"""From returns to weights, in float64 and without I/O.

`strategies.step` is the way in, with the settings of `spec` and the values of `types`. It runs
`dynamic_shrinkage`, `nonlinear_shrinkage`, `shrinkage_target` or `adaptive` (on `risk_forecast`),
which build on `gmv`. `gaps` wraps it for unknown returns. `constraints` then turns model weights
into target weights, by way of `qp`.

Throughout, p is the number of assets and n of returns, S is the sample covariance, and c = p/n.
Of the rest of minvar it imports only `errors` and `formats`.
"""
