"""Discretising continuous tasks into finite MDPs on a k-bit grid."""
