"""The usual order of labels such as low, medium and high."""

import re
from collections.abc import Sequence

# Lowest first. Words that share a step are joined by "|".
_SCALES = (
    "no|n|false|f, yes|y|true|t",
    "no, maybe, yes",
    "negative|neg, neutral, positive|pos",
    "absent, present",
    "off, on",
    "fail|failed, pass|passed",
    "control|placebo|untreated|unexposed, case|active|drug|treated|treatment|exposed",
    "before|pre, after|post",
    "never, former|ex|past, current",
    "early, middle|mid, late",
    "young, middle|middle aged, old",
    "short, medium, long|tall",
    "slow, medium, fast",
    "cold, cool, warm, hot",
    "down|decreased, unchanged|same, up|increased",
    "much worse, worse, same|unchanged, better, much better",
    "none|no, very low, low|lo, medium|med|mid|middle|moderate|normal|average|intermediate, "
    "high|hi, very high",
    "none|no|absent|normal, minimal, mild|slight|weak|light, moderate, severe|strong|heavy, "
    "very severe|extreme",
    "very small, small, medium, large|big, very large",
    "underweight, normal, overweight, obese",
    "never, almost never, rarely|seldom, occasionally, sometimes, often|frequently, "
    "very often|usually, almost always, always",
    "never, yearly, monthly, weekly, daily",
    "not at all, slightly|a little, somewhat|moderately, quite a bit, very|very much|a lot, "
    "extremely",
    "very poor|very bad, poor|bad, fair|average, good, very good, excellent",
    "strongly disagree, disagree, somewhat disagree|slightly disagree, "
    "neutral|neither|neither agree nor disagree, somewhat agree|slightly agree, agree, "
    "strongly agree",
    "very dissatisfied, dissatisfied, neutral, satisfied, very satisfied",
    "very unlikely, unlikely, neutral, likely, very likely",
    "0, i, ii, iii, iv, v, vi",
    "-|0, +, ++, +++, ++++",
)
_STEPS = [
    {word: step for step, words in enumerate(scale.split(", ")) for word in words.split("|")}
    for scale in _SCALES
]
# As in "1 = poor", "stage 2" and "18-29".
_NUMBERED = re.compile(r"([^\d<>≤≥+-]*)(\d+(?:\.\d+)?)(\D.*)?")


def usual_order(labels: Sequence[str]) -> list[str] | None:
    """The labels, lowest first, if they are steps of one known scale or are plainly numbered."""
    words = [re.sub(r"(?<=\w)[\s_.-]+(?=\w)", " ", label.casefold()) for label in labels]
    words = [re.sub(r"^(stage|grade) ", "", word) for word in words]
    ways: list[Sequence[float]] = [
        [steps[word] for word in words] for steps in _STEPS if set(words) <= steps.keys()
    ]
    parts = [match for label in labels if (match := _NUMBERED.fullmatch(label.casefold()))]
    # "5 mg" and "1 g", or "2 weeks" and "1 month", are not in the order of their numbers.
    rests = {re.sub(r"[\d\W]", "", part[3] or "") for part in parts}
    is_coded = all(re.match(r"\s*[=:.)-]\s*[^\W\d]", part[3] or "") for part in parts)
    if (
        len(parts) == len(labels)
        and len({p[1] for p in parts}) == 1
        and (len(rests) == 1 or is_coded)
    ):
        ways.append([float(part[2]) for part in parts])
    for steps in ways:
        if len(set(steps)) == len(labels):
            return [label for _, label in sorted(zip(steps, labels, strict=True))]
    return None
