"""[simulate] and [bifurcate], as keyword arguments of the functions of those names."""

from jaxpop.core.model import Model
from jaxpop.errors import prefixed
from jaxpop.study.document import Section


def simulate_settings(section: Section, model: Model) -> dict[str, object]:
    from jaxpop.engines.simulation import RTOL, make_job
    from jaxpop.engines.trajectory import ENGINES

    section.only("times", "rtol", "totals", "engine", "densities")
    times, rtol = section.axis("times"), section.number("rtol", RTOL)
    totals = section.choices("totals", model.outputs, "total") if "totals" in section else None
    engine = section.choice("engine", ("auto", *ENGINES), "engine", "auto")
    if totals == ():
        raise section.error("totals", "the list is empty. Name a total, or leave the key out for all of them.")
    if any(stage.initial for stage in model.stages.values()):  # without one, a study can still be analysed
        with prefixed(section.prefix):
            make_job(model, times, totals, rtol, engine)
    densities = section.entries.get("densities", False)
    densities = densities if isinstance(densities, bool) else section.axis("densities")
    return {"times": times, "rtol": rtol, "totals": totals, "engine": engine, "densities": densities}


def bifurcate_settings(section: Section, model: Model) -> dict[str, object]:
    section.only("parameter", "range", "second", "second_range", "cycles")
    parameter = section.choice("parameter", model.params, "parameter")
    settings: dict[str, object] = {"parameter": parameter, "range": section.interval("range")}
    if "second" in section or "second_range" in section:
        second = section.choice("second", model.params, "parameter")
        if second == parameter:
            raise section.error("second", f"'{second}' is already the first parameter. Choose another.")
        settings["second"] = (second, section.interval("second_range"))
    if "cycles" in section:
        if not isinstance(section.entries["cycles"], bool):
            raise section.error("cycles", "give true or false, without quotation marks.")
        settings["cycles"] = section.entries["cycles"]
    return settings
