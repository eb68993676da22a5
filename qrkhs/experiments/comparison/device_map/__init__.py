"""The device map: how the quantum gain shrinks as the device gets noisier."""
