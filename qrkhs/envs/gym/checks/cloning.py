"""Deciding how to copy an environment, so that the copies are faithful and independent."""

import contextlib

from qrkhs._core.errors import first_line, warn
from qrkhs.envs.gym import normalisation, seeding
from qrkhs.envs.gym.action_masks import MaskWarning
from qrkhs.envs.gym.adapter import EnvAdapter, is_unmodified_stack, layers
from qrkhs.envs.gym.checks import determinism, introspection
from qrkhs.envs.gym.copies import CopyPlan, EnvFactory
from qrkhs.envs.gym.object_graph import differences
from qrkhs.envs.gym.random_rollouts import FixedRollout, same_trace
from qrkhs.envs.spaces import Spaces

_ADVICE = "to avoid this, pass a function that makes it"


def plan_copies(factory: EnvFactory, spaces: Spaces, horizon: int) -> CopyPlan:
    """Decide how an environment is to be copied, and return the method with its reason.

    1. If the user gave a function that makes new instances, each copy is rebuilt with it.
       Otherwise the environment is deep-copied, provided that a deep copy is faithful.
    2. An environment with the user's own code is then rolled out, to check that an episode depends
       on its seed and actions only, and not on other copies or on earlier episodes.
    3. If either check fails, all episodes share the one instance, and a warning gives the reason.
       Two findings only give a warning: randomness that ignores the seed, and a function that
       makes a different environment each time.

    A normalising wrapper would fail step 2, because its running statistics carry over between
    episodes. So these are first measured, fixed (in the user's own instance too), and stored in
    `spaces`.

    Examples:
        >>> import gymnasium
        >>> from qrkhs.envs.spaces import read_spaces
        >>> env = gymnasium.make("CartPole-v1")
        >>> plan = plan_copies(EnvFactory(env), read_spaces(env), horizon=500)
        >>> plan.method, plan.reason
        ('deep copy', 'a deep copy matches the original')
    """
    problem = None
    with seeding.preserved(seeding.GLOBAL):
        plan = _faithful_plan(factory, spaces)
        normalisation.freeze(factory.original, plan.environments, spaces, horizon)
        if not is_unmodified_stack(factory.original):
            plan.mask_warning = MaskWarning(layers(factory.original))
            with contextlib.suppress(NotImplementedError):  # it may define nothing but its spaces
                problem = _check_independence(plan, spaces, horizon)
    plan.reason = problem or plan.reason
    if problem == determinism.IGNORES_SEED:
        warn(problem)
    elif problem == determinism.COPIES_DIFFER and plan.method == "rebuild":  # it may be intended
        warn(f"{problem}; each is used as the function made it, so values are means over them")
    elif problem or plan.method == "share":
        plan.method = "share"
        warn(f"{plan.reason}; so episodes run in turn on one instance, which is slower")
    return plan


def _faithful_plan(factory: EnvFactory, spaces: Spaces) -> CopyPlan:
    """Choose the first method whose copies match the original: rebuild, deep copy, or share."""
    if factory.constructor is not None:
        copy = factory.make(1)[0]
        if copy.unwrapped is not factory.original.unwrapped:
            copy.close()
            return CopyPlan(factory, "rebuild", "a function makes a new instance on each call")
        factory = EnvFactory(factory.original)  # the function was of the form `lambda: env`
    if problem := _why_deep_copy_fails(factory, spaces):
        return CopyPlan(factory, "share", f"{problem} ({_ADVICE})")
    return CopyPlan(factory, "deep copy", "a deep copy matches the original")


def _why_deep_copy_fails(factory: EnvFactory, spaces: Spaces) -> str | None:
    """Return the reason why a deep copy is not faithful to the original, or None if it is.

    If comparing their attributes does not settle this, the same rollout is run on both, and they
    are compared again. That removes differences which were only due to an unfinished episode.
    """
    original = factory.original
    try:
        copy = factory.make(1)[0]
    except Exception as error:  # a lock, a file or a user's __reduce__ may raise anything
        return f"the environment cannot be copied ({first_line(error)})"
    if introspection.refers_to(copy, original):
        return "a copy of the environment would still use the original"
    suspects = introspection.suspect_attributes(copy, original)
    if suspects is None:
        return None
    rollout, traces = FixedRollout(spaces), []
    for env in (original, copy):
        with seeding.preserved(generators := seeding.find(env)):
            traces.append(rollout.trace(EnvAdapter(env, spaces, generators)))
    lost = set(differences(layers(original), layers(copy))).intersection(suspects)
    if lost or not same_trace(*traces):
        fault = f"loses {min(lost)}" if lost else "does not behave like it"
        return f"a copy of the environment, made by its own pickling, {fault}"
    copy.close()
    return None


def _check_independence(plan: CopyPlan, spaces: Spaces, horizon: int) -> str | None:
    """Return the reason why an episode depends on more than its seed and actions, or None.

    Random generators that the copies share do no harm, because they can be seeded before each
    step. This function first finds them, and stores them in `plan`.
    """
    envs = plan.environments(3, spaces.statistics)  # two to compare, and one to find generators
    others = seeding.GLOBAL if plan.method == "share" else seeding.find(envs[1])
    shared = [rng for rng in seeding.find(envs[0]) if any(rng is other for other in others)]
    plan.shared_generators = shared
    rollout = FixedRollout(spaces)
    with seeding.preserved(shared):
        probe = plan.adapt(envs[-1], spaces)
        plan.step_generators = determinism.generators_used(rollout, probe, shared)
        if plan.method == "share":
            return None
        first, second = (plan.adapt(env, spaces) for env in envs[:2])
        problem = determinism.hidden_dependence(rollout, first, second, spaces, horizon)
    if problem is None:  # otherwise, closing a copy might close something that the original uses
        for env in envs:
            env.close()
    return problem
