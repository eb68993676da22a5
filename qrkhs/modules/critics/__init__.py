"""Critics Q̂(s, a) = V̂(s) + ⟨w, φ(s, a)⟩, which differ in their features φ."""
