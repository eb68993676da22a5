"""The centres c_i of a kernel expansion Σ_i κ(s, c_i) β_i: choosing, adding and moving them."""
