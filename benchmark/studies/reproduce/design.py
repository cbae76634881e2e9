"""What the reproduction runs. Every variant meets both of the paper's scenes, on the same episodes."""

from typing import Any, NamedTuple

SCENES = ("paper_simple", "paper_cluttered")
_BARRIER = "controller.costs.barrier"


class Variant(NamedTuple):
    """A built-in controller with some keys changed."""

    name: str
    controller: str
    overrides: dict[str, Any]


METHODS = [
    Variant(name, name, {}) for name in ("oc_po_light", "oc_po", "cbf_npo", "cbf_po", "bas_literal", "bas", "bas_mppi")
]

#: Every difference between `bas_literal` and `bas`, as printed, in the order in which the ablation mends them.
PRINTED: dict[str, dict[str, Any]] = {
    "density counted twice": {"controller.count_density": True},
    "d_max offsets": {"controller.offsets": True},
    "sampling at the plant's noise": {"controller.noise_level": None},
    "Euler barrier states": {f"{_BARRIER}.dynamics": "euler"},
    "unsaturated barrier": {f"{_BARRIER}.floor": None},
    "no sub-steps": {"controller.horizon": 8, "controller.hold": 1},
    "no swept check": {"controller.swept": False},
    "product of indicators": {f"{_BARRIER}.combine": "all"},
    "reference at the origin": {f"{_BARRIER}.reference": "origin"},
    "no margin": {"controller.margin": 0.0},
}

#: What the paper leaves open, each set otherwise than in `bas`.
CHOICES: dict[str, dict[str, Any]] = {
    "128 samples, not 512": {"controller.samples": 128},
    "4 segments, not 8": {"controller.hold": 8},
    "λ = 10, not 1": {"controller.temperature": 10.0},
    "sampling noise 0.5, not 1": {"controller.noise_level": 0.5},
    "a terminal cost": {"controller.costs.goal.final": 3.0},
    "no first exit": {"controller.first_exit": False},
    "neighbours coast, not sampled": {"controller.neighbours": "coasting"},
    "goal radius 1 m, not 2": {"env.goal_radius": 1.0},
    "starting at rest, heading north": {
        f"env.agents.{i}.start.{k}": value for i in range(3) for k, value in ((2, 0.0), (3, 1.5708))
    },
}


def ladder() -> list[Variant]:
    """From `bas_literal` to `bas`, mending one more difference in each row."""
    variants = []
    for mended, name in enumerate(["bas_literal", *(f"mend: {name}" for name in PRINTED)]):
        left = list(PRINTED.values())[mended:]
        variants.append(Variant(name, "bas", {key: value for change in left for key, value in change.items()}))
    return variants


def singly(changes: dict[str, dict[str, Any]]) -> list[Variant]:
    """`bas` with one change at a time."""
    return [Variant(name, "bas", overrides) for name, overrides in changes.items()]


def sweeps() -> dict[tuple[str, float], list[Variant]]:
    """The fair test: for each family and margin (m), its safety parameter from weak to strong."""
    gains = ["controller.filters.cbf.k1", "controller.filters.cbf.k2"]
    families = {
        "penalty weight": ("oc_po", ["controller.costs.penalty.weight"], (10, 100, 1000, 100_000), "controller.margin"),
        "barrier weight": ("bas", [f"{_BARRIER}.weight"], (1e-6, 1e-3, 1, 1000), "controller.margin"),
        "CBF gains, no penalty": ("cbf_npo", gains, (4, 2, 0.5), "controller.filters.cbf.margin"),
        "CBF gains, with penalty": ("cbf_po", gains, (4, 2, 0.5), "controller.filters.cbf.margin"),
    }
    variants = {}
    for family, (controller, keys, values, margin_key) in families.items():
        for margin in (0.0, 0.5):
            margins = {"controller.margin": margin, margin_key: margin}
            settings = {f"{value:g}": dict.fromkeys(keys, float(value)) | margins for value in values}
            variants[family, margin] = [Variant(name, controller, setting) for name, setting in settings.items()]
    return variants
