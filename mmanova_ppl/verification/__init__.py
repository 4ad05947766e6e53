"""Test draws against a PyMC model's density, with no second chain.

If θ follows p, then a small move of θ along any field v gains as much probability as it loses:

    E[φ (v · ∇ log p + div v) + v · ∇φ] = 0                              (Stein's identity)

One gradient for each draw tests that for thousands of moves at once. But gradients have heavy
tails and know nothing of walls, so this only picks suspects. A move is convicted by finite steps
to θ₊ and θ₋, each accepted with Barker's probability a = p(θ±) / (p(θ) + p(θ±)):

    E[a₊ φ(halfway to θ₊) − a₋ φ(halfway to θ₋)] = 0                     (the paired test)

Those terms are bounded, and the identity holds with walls and for discrete variables.

| file         | job                                                      |
|--------------|----------------------------------------------------------|
| `graphs`     | evaluate a PyTensor graph at many draws                  |
| `target`     | the density and its gradient, by the tape or by PyTensor |
| `moves`      | the fields v, aimed with draws that are not tested       |
| `identities` | the functions φ, and the terms of both identities        |
| `evidence`   | from those terms to p-values, and to what is detectable  |
| `trials`     | run either test over the draws                           |
| `findings`   | a failed test, in words                                  |
| `verdict`    | which moves are stepped, and the verdict                 |

Importing this package loads no PyMC. Call `support.compat.load_pymc` before importing its files.
"""
