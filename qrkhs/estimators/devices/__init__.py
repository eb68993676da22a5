"""Devices run experiments on an oracle and count its queries.

An estimator never sees the oracle. It asks a device to run circuits, and receives only their
measurement outcomes. `base` defines the experiments for mean estimation, which `emulator` and
`statevector` implement, and `gradient` defines those for numerical gradients.
"""
