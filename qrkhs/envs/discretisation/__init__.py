"""Continuous tasks as finite MDPs on a k-bit grid."""
