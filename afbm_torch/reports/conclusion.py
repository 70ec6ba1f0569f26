"""What a training has gained and what its detector costs, in plain sentences."""

from collections.abc import Sequence

from afbm_torch.evaluation.baselines import BOUND, TRUE_CHANNEL
from afbm_torch.evaluation.results import Tables
from afbm_torch.evaluation.rows import KNOWLEDGE, Row, given_channel, grouped
from afbm_torch.reports.printing import depth_text, scientific, target_text

_RIVALS = {
    "gabp": "classic GaBP",
    "gabp_tuned": "tuned GaBP",
    "lmmse": "LMMSE",
    "ep": "exact EP",
    "oamp": "OAMP",
    "mrc": "MRC",
    "pilot_wiener": "Wiener estimation from the same pilot",
    "pilot_peaks": "peak estimation from the same pilot",
    TRUE_CHANNEL: "the baseline with the true channel",
}


def conclusion(results: Tables, approximation: str = "") -> str:
    """Of the first detector. `approximation` names any part of its saving that is not learned."""
    name = results.summary[0]["detector"]
    rivals = {
        rival: _rival_text(name, rows, given_channel(rows, results.rows))
        for (rival,), rows in grouped(results.rows, ["detector"]).items()
        if rival not in (name, BOUND)
    }
    sentences = _gained(results, name, rivals), _cost(results, name, rivals, approximation)
    return " ".join(filter(None, sentences))


def _rival_text(own: str, rows: Sequence[Row], channel: str) -> str:
    name, depth = rows[0]["detector"], depth_text(rows)
    starts = {f"{own}_untrained": "its untrained start", f"{own}_start": "its start"}
    if name in starts:
        return starts[name]
    title = str(_RIVALS.get(rows[0]["kind"], name))
    title += f" with {depth}" * bool(depth)
    return f"{title} ({channel})" if channel else title


def _gained(results: Tables, name: str, rivals: dict[str, str]) -> str:
    """A gain counts only where its interval leaves out 0."""
    links, goal = len(grouped(results.rows, ["waveform"])), target_text(results.target)
    own = (g for g in results.gains if g["detector"] == name and g["reference"] in rivals)
    by_rival = grouped(own, ["reference"])
    estimates = any(r["detector"] == name and r.get(KNOWLEDGE) == "estimated" for r in results.rows)
    trained = "trained receiver" if estimates else "trained detector"
    better, worse, unclear, unknown = [], [], [], []
    for (rival,), gains in by_rival.items():
        wins = [gain for gain in gains if (gain["gain_low"] or 0) > 0]
        losses = [gain for gain in gains if (gain["gain_high"] or 0) < 0]
        if wins:
            better.append(_clause(wins, f"over {rivals[rival]}", links))
        if losses:
            worse.append(_clause(losses, f"to {rivals[rival]}", links))
        if all(gain["gain_low"] is None and gain["gain_high"] is None for gain in gains):
            unknown.append(rivals[rival])
        elif not wins and not losses:
            unclear.append(rivals[rival])
    verbs = (("gains", better), ("loses", worse))
    changes = ", but ".join(f"{verb} {_listed(some, 'and')}" for verb, some in verbs if some)
    findings = [f"the {trained} {changes}"] if changes else []
    for words, some in (
        ("this test cannot tell {} from", unclear),
        ("too few frames have errors to compare {} with", unknown),
    ):
        if some:
            subject = "it" if findings else f"the {trained}"
            findings.append(f"{words.format(subject)} {_listed(some, 'or')}")
    # A rival may be left out because it is so good that it starts below the target.
    lacking = [text for one, text in rivals.items() if len(by_rival.get((one,), [])) < links]
    if findings and lacking:
        findings.append(
            f"the SNRs do not suffice to compare it fully with {_listed(lacking, 'or')}"
        )
    if findings:
        return f"At {goal}, {'; '.join(findings)}."
    return f"The {trained}'s gain in dB is unknown: it and a baseline must both cross {goal}."


def _clause(gains: Sequence[Row], against: str, links: int) -> str:
    sizes = sorted(abs(gain["gain_db"]) for gain in gains)
    where = f" (shown only on {', '.join(gain['waveform'] for gain in gains)})" * (
        len(gains) < links
    )
    digits = 1 if sizes[0] >= 0.1 else 2
    return f"{_span([f'{size:.{digits}f}' for size in sizes])} dB {against}{where}"


def _cost(results: Tables, name: str, rivals: dict[str, str], approximation: str) -> str:
    """Against the rival that reaches the target soonest."""
    by_detector = {key: rows for (key,), rows in grouped(results.summary, ["detector"]).items()}
    counted = {key: rows for key, rows in by_detector.items() if all(r["flops"] for r in rows)}
    if name not in counted:
        return ""
    counts = [row["flops"] for row in counted[name]]
    text = f"It takes {_span(list(map(scientific, sorted(counts))))} operations per frame"
    others = [one for one in rivals if one in counted and not one.startswith(f"{name}_")]
    if others:
        best = min(others, key=lambda one: sum(row["snr_db"] or 1e3 for row in counted[one]))
        shares = sorted(own / row["flops"] for own, row in zip(counts, counted[best], strict=True))
        percents = _span(
            [f"{100 * share:.0f}" if share > 0.1 else f"{100 * share:.2g}" for share in shares]
        )
        text += f", which is {percents} % of what {rivals[best]} takes"
        text += (
            f", partly because it runs{approximation}" if approximation and shares[-1] < 1 else ""
        )
    return f"{text}."


def _span(ordered: Sequence[str]) -> str:
    return " to ".join(dict.fromkeys([ordered[0], ordered[-1]]))


def _listed(parts: Sequence[str], word: str) -> str:
    return f"{', '.join(parts[:-1])} {word} {parts[-1]}" if parts[1:] else "".join(parts)
