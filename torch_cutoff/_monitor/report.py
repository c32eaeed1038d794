"""What a monitor has seen, in sentences."""

from torch_cutoff._certificate.statement import as_percent, of_groups
from torch_cutoff._input.columns import name_of
from torch_cutoff._input.targets import AT_LEAST
from torch_cutoff._monitor.rates import UNSURE, Promise
from torch_cutoff._monitor.watch import Point, Watch, Watches

MOST_SHOWN = 8
LEAST_LATEST, LATEST_SHARE = 100, 0.02  # how many units count as the latest
# Each rate's title, the rows that it is about, and what is counted among them.
WORDS = {
    "risk": ("Risk", "decided rows", "wrong"),
    "error_rate": ("Error rate", "rows", "decided wrongly"),
    "miss_rate": ("Miss rate", "positives", "decided negative"),
    "false_alarm_rate": ("False-alarm rate", "negatives", "decided positive"),
    "ppv": ("PPV", "rows with that answer", "right"),
    "npv": ("NPV", "rows with that answer", "right"),
    "coverage": ("Coverage", "rows", "decided"),
    UNSURE: ("Unsure rows", "rows without labels", "unsure"),
}


def sentences(watches: Watches, promise: Promise, failure: float) -> list[str]:
    alarms = set(watches.name[watches.have_rung].tolist())
    if alarms - {UNSURE}:
        verdict = "ALARM: the rows show that the promise is broken."
    elif alarms:
        verdict = (
            "ALARM: far more rows are unsure than at calibration. The rows have changed, so the "
            "promise may no longer hold. Audit some of them."
        )
    else:
        verdict = (
            "No alarm so far. That does not show that the promise holds: a change may be too "
            "small or too recent to notice, and without labels it may never be noticed."
        )
    lines = [_describe(watch, promise) for watch in watches.most_suspect(MOST_SHOWN)]
    if len(watches) > len(lines):
        lines.append(f"{len(watches) - len(lines):,} more rates are watched, with less evidence.")
    if promise.has_groups:
        lines.append(f"Each share is {of_groups(promise.watched())}.")
    alike = ", and rows without labels are like the certified ones" if promise.unsure else ""
    limit = (
        f"As long as the promise holds{alike}, the chance of ever raising an alarm is at most "
        f"{as_percent(failure)}."
    )
    if promise.is_uncertified:
        lack = (
            "was not certified in each subgroup" if promise.subgroups else "had no confidence level"
        )
        limit += f" This target {lack}, so it may fail though nothing has changed."
    return [verdict, *(lines or ["No rows have been seen."]), limit]


def title_of(watch: Watch, promise: Promise) -> str:
    title = WORDS[watch.name][0]
    if watch.column is not None and promise.columns is not None:
        kind = "class" if promise.columns.are_classes else "task"
        title += f" in {kind} {name_of(watch.column, promise.names)}"
    if watch.subgroup is not None:
        title += f" in the subgroup {name_of(watch.subgroup, promise.subgroups)}"
    return title


def _describe(watch: Watch, promise: Promise) -> str:
    _, rows, counted = WORDS[watch.name]
    rows = f"groups with {rows}" if promise.has_groups else rows
    is_floor, now = watch.name in AT_LEAST, watch.now

    def share_since(start: Point) -> str:
        errors = (now.errors - start.errors) / (now.at_stake - start.at_stake)
        return f"{1 - errors if is_floor else errors:.1%}"

    text = f"{title_of(watch, promise)}, {_bound(watch)}: "
    if not now.units:
        return f"{text}no {rows} have been seen."
    text += f"of {now.units:,} {rows}, {share_since(Point())} were {counted}"
    span = max(LEAST_LATEST, LATEST_SHARE * now.units)
    if earlier := [point for point in watch.history[1:] if now.units - point.units >= span]:
        text += f", and of the latest {now.units - earlier[-1].units:,}, {share_since(earlier[-1])}"
    if watch.alarm is None:
        return f"{text}."
    unit = "group" if promise.has_groups else "row"
    return f"{text}. The alarm came at {unit} {watch.alarm.place:,} of {watch.passed:,}."


def _bound(watch: Watch) -> str:
    if watch.name == UNSURE:
        return f"expected to be at most {watch.rate:.1%}"
    if watch.name in AT_LEAST:
        return f"promised to be at least {as_percent(1 - watch.rate)}"
    return f"promised to be at most {as_percent(watch.rate)}"
