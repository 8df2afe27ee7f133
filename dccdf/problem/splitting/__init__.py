"""The form's subproblems as f(u) + Σ gᵢ(Kᵢu + cᵢ), which all the specialised engines solve."""
