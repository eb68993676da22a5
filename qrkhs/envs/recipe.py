"""The earlier location of `recipe_of`, which is now in `registry`."""

from qrkhs.envs.registry import recipe_of as recipe_of
