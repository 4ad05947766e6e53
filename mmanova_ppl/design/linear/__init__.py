"""The linear model that every engine fits: y = X β + Z u + e, u ~ N(0, G(θ)), e ~ N(0, R(θ)).

| file      | holds                                                                    |
|-----------|--------------------------------------------------------------------------|
| `model`   | `LinearModel`: X and Z, the responses that each column serves, G and R   |
| `forms`   | the forms that a covariance Σ may have: full, diagonal, scaled, confined |
| `errors`  | R(θ): what groups, weights and known errors do to a row's covariance     |
| `kinds`   | R(θ): the rows, gathered by their errors' covariance                     |

G has a block K ⊗ Σ for each random effect. K, among its levels, is in `design.relatives`.
"""
