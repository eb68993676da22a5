"""Adapting a kernel policy's centres during training."""
