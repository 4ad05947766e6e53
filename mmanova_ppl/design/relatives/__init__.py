"""Known covariances among a batch's levels: pedigrees, markers and matrices."""
