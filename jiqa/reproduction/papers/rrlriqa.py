from jiqa.reproduction.cells import SHARED_TYPES, Cell, Fluctuation, Item, Published, Table, by_type
from jiqa.reproduction.lab import Recipe
from jiqa.reproduction.plots import Curves, Logged

_DATABASES = {"LIVE": "live", "CSIQ": "csiq", "TID2013": "tid2013"}
_A = Recipe("rrlriqa:waterloo_realigned")
_TRACKED = _A.but({"train.track_test": "validations", "train.validate_every": 300})
_B = {"LIVE": Recipe("rrlriqa:live_realigned"), "CSIQ": Recipe("rrlriqa:csiq"), "TID2013": Recipe("rrlriqa:tid2013")}
_CPU = Recipe("rrlriqa:cpu").but(sources="waterloo", test_on=("live/realigned",))
_REGRESS_VSI = {"train.method.objective": "regress_vsi"}
_REALIGNED = "LIVE has its realigned DMOS, which the paper's PSNR and SSIM suggest that it took."
_SSIM = "ssim:downsample=true"  # its authors' later code, which papers' tables use


def _protocol_a(recipe: Recipe, *paper: Published, metric: str = "") -> dict[str, Cell]:
    columns = zip(_DATABASES.items(), paper, strict=True)
    return {name: Cell(recipe, figures, database, metric=metric) for (name, database), figures in columns}


def _protocol_b(keys: dict[str, str], *paper: Published, metric: str = "") -> dict[str, Cell]:
    columns = zip(_B.items(), paper, strict=True)
    return {name: Cell(recipe.but(keys), figures, metric=metric) for (name, recipe), figures in columns}


def _curves(key: str, symbol: str, values: tuple[float, ...]) -> dict[str, dict[str, Logged]]:
    recipes = {f"{symbol} = {value:g}": _TRACKED.but({f"train.method.{key}": value}) for value in values}
    return {
        name: {label: Logged(recipe, "test_srocc", database) for label, recipe in recipes.items()}
        for name, database in _DATABASES.items()
    }


def _fluctuation(length: int, live: float, tid2013: float) -> dict[str, Cell]:
    recipe = _TRACKED.but({"train.method.length": length})
    return {"LIVE": Fluctuation(recipe, (live,), "live"), "TID2013": Fluctuation(recipe, (tid2013,), "tid2013")}


ITEMS: dict[str, Item] = {
    "table1": Table(
        title="Table 1: trained on Waterloo, and tested on the four shared types",
        note=_REALIGNED,
        rows={
            "RRLRIQA": _protocol_a(_TRACKED, (0.949, 0.952), (0.915, 0.934), (0.885, 0.909)),
            "Regression on VSI": _protocol_a(_A.but(_REGRESS_VSI), (0.838, 0.734), (0.764, 0.793), (0.754, 0.797)),
            "VSI": _protocol_a(_TRACKED, (0.970, 0.921), (0.960, 0.959), (0.949, 0.955), metric="vsi"),
            "SSIM": _protocol_a(_TRACKED, (0.963, 0.950), (0.902, 0.896), (0.867, 0.871), metric=_SSIM),
            "NIQE": _protocol_a(_TRACKED, (0.920, 0.912), (0.871, 0.875), (0.796, 0.807), metric="niqe"),
        },
        baselines={"RRLRIQA": "Regression on VSI"},
    ),
    "table3": Table(
        title="Table 3: trained and tested within each database",
        note=_REALIGNED,
        rows={
            "RRLRIQA": _protocol_b({}, (0.956, 0.962), (0.907, 0.916), (0.806, 0.833)),
            "Regression on ratings": _protocol_b(
                {"train.method.objective": "regress_ratings"}, (0.950, 0.954), (0.876, 0.905), (0.712, 0.756)
            ),
            "VSI": _protocol_b({}, (0.952, 0.948), (0.942, 0.928), (0.897, 0.900), metric="vsi"),
            "SSIM": _protocol_b({}, (0.948, 0.945), (0.876, 0.861), (0.742, 0.790), metric=_SSIM),
            "NIQE": _protocol_b({}, (0.908, 0.908), (0.627, 0.725), (0.317, 0.426), metric="niqe"),
        },
        baselines={"RRLRIQA": "Regression on ratings"},
    ),
    "figure2": Curves(
        title="Figure 2: the discount",
        note="In the paper, SROCC falls as it grows. The test sets are scored every 300 steps, and choose nothing.",
        y="test SROCC",
        panels=_curves("gamma", "discount", (0.0, 0.1, 0.6, 1.0)),
    ),
    "figure3": Curves(
        title="Figure 3: the length of a list",
        note="In the paper, 5 is clearly the worst.",
        y="test SROCC",
        panels=_curves("length", "N", (5, 10, 15)),
    ),
    "stability": Table(
        title="How much the test SROCC varies between checkpoints",
        note="Its standard deviation over checkpoints 300 steps apart. Ours are those of the second half of the steps.",
        rows={"N = 10": _fluctuation(10, 0.0119, 0.0183), "N = 15": _fluctuation(15, 0.0080, 0.0124)},
    ),
    "cpu": Table(
        title="Shortened for a CPU, on LIVE",
        note="These are not the paper's recipes. They see no human score, and are tested on all images.",
        is_shortened=True,
        rows={
            "RRLRIQA": by_type(_CPU, SHARED_TYPES, {"all": (0.949, 0.952)}, "live"),
            "Regression on VSI": by_type(_CPU.but(_REGRESS_VSI), SHARED_TYPES, {"all": (0.838, 0.734)}, "live"),
        },
        baselines={"RRLRIQA": "Regression on VSI"},
    ),
}
