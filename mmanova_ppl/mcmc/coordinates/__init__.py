"""Coordinates in which the twin's posterior is nearly a standard normal, so that NUTS is quick.

Two changes of variables make them. Each carries its Jacobian, so the model stays the paper's.

    covariances       Σ = C T Tᵀ Cᵀ, with C fixed and the triangle T made from free numbers
    parametrizations  the ways to make T: log-Cholesky, Bartlett, partial correlations and others
    levels            c = E(c | Σ, coarser levels, y) + Var(c | Σ, coarser levels, y)^½ z, nearly
    level_priors      c = F η with F Fᵀ = Σ_b: the roots that `levels` needs
    scalar            both changes again, without matrices, for one response

Here c is one of a term's coefficients: its levels are B c, with B from `mcmc.bases`. C and those
moments come from a pilot fit, which is made once, in NumPy. A poor one can only slow the sampling.

    plan              alternates the two steps of the pilot fit, `stages` and `pilot`
    regression        y = Z u + e, whitened, and reduced to cross-products
    equations         Henderson's equations (Bᵀ Zᵀ Z B + Λ) c = Bᵀ Zᵀ y, with finer terms absorbed
    ridge             their solution, by conjugate gradients
    stages            each term's estimate ĉ ~ N(c, N), with N = Σ_k w_k Σ_k + w_ε Σ_ε
    pilot             each Σ_b by the method of moments, from the scatter of ĉ less N

Read `levels`, then `stages`, then `plan`. Throughout, d is the number of responses, and a "root"
of S is an L with L Lᵀ = S. A vector is "whitened" once divided by a root of the pilot Σ_ε, and
an estimate's "noise" is its sampling covariance N.
"""
