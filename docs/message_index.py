"""The index of messages, read from the package's source."""

import ast
import importlib
import re
from pathlib import Path

from pymc_apm.mcmc.messages import KEPT

ROOT = Path(__file__).resolve().parents[1]
PAGE, EXPLAINED = ROOT / "docs" / "messages.md", ROOT / "docs" / "troubleshooting.md"
INTRODUCTION = """# Index of messages

Each line is how a message begins, with … where it names something of yours. The rest of it
says what to do. Messages that need more explanation are under
[Troubleshooting](troubleshooting.md).
"""
#: The start of a module's path, and its heading. The first match counts.
TOPICS = {
    "marginal|model|expression": (
        "[Integrating latent variables out](your-model.md#what-is-refused)"
    ),
    "estimators/effects": "[Random effects](random-effects.md)",
    "estimators|compat": "[Particle filters and data](state-space.md)",
    "results": "[Latent draws, predictions and model comparison](diagnostics.md)",
    "diagnostics": "[Checks and summaries](diagnostics.md)",
    "runs/three_step": "[The three-step method](paper.md)",
    "runs|workers": "[Checkpoints and workers](long-runs.md)",
    "fits": "[A fit without a chain](fits.md)",
    "": "[The step and your own estimator](estimators.md)",
}
_REFUSAL = "Cannot integrate the latent variables out: "
_WORD = re.compile(r"[A-Za-z_]{2,}")
#: Where a main clause ends, and its reason or its details begin.
_CLAUSE_END = re.compile(
    r"(?<!')[:;] | \((?!…, |n…|units|lowest)"
    r"|, (?=(got|so|which|but|because|as|such|since|not|like|for"
    r"|on|at|where|whose|and|in that|with up|from|or [a-z]+s) )"
)
_CALLS = re.compile(
    r"(?!NotImplemented|Attribute)\w*Error|Refusal|Unsupported|NotCompilable|_NotRepeated"
    r"|log\.(warning|info)|warnings\.warn|check\._notes\.append"
)
#: Modules whose errors are caught, and either handled or quoted by another message.
_INNER = re.compile(r"numerics/|chain/snapshot|estimators/filter/(uncompiled|same_draws)")


def _texts(node, scope, module):
    """Return the texts that an expression can have."""
    match node:
        case ast.Constant(value=str(text)):
            return [text]
        case ast.JoinedStr(values=parts):
            return ["".join(_part(part, scope, module) for part in parts)]
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            ends = _texts(right, scope, module) or ["…"]
            return [a + b for a in _texts(left, scope, module) for b in ends]
        case ast.IfExp(body=first, orelse=second):
            return [t for own in (first, second) for t in _texts(own, scope, module) or ["…"]]
        case ast.Call(func=ast.Attribute(value=template, attr="format" | "strip")):
            return _texts(template, scope, module)
        case ast.Name(id=name) if isinstance(getattr(module, name, None), str):
            return [getattr(module, name)]
        case ast.Name(id=name):
            given = (own for own in ast.walk(scope) if isinstance(own, ast.Assign))
            values = [own.value for own in given if ast.unparse(own.targets[0]) == name]
            return [text for value in values for text in _texts(value, ast.Pass(), module) or ["…"]]
    return []


def _part(node, scope, module):
    if isinstance(node, ast.Constant):
        return node.value
    found = _texts(node.value, scope, module)
    return found[0] if len(found) == 1 else "…"


def _first_sentence(text, call, module=""):
    text = re.sub(r"\{\w*(![rs])?(:[^}]*)?\}|%[.\d]*[sdfr]", "…", text)
    text = re.sub("…+", "…", re.split(r"(?<=[.?])\s+|\n", text)[0])
    if call == "Unsupported":
        subject = "summing … out from under …" if ".mixed." in module else "…"
        return f"{_REFUSAL}{subject} {text.removesuffix('.')}."
    return f"The estimator {text}" if call == "EstimatorError" and text[:1].islower() else text


def messages(path):
    """Yield the first sentence of each error, warning and finding in a module."""
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    module, tree = importlib.import_module(name), ast.parse(path.read_text("utf-8"))
    for scope in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
        for node in ast.walk(scope):
            call, said = _message_of(node)
            sentences = (_first_sentence(own, call, name) for own in _texts(said, scope, module))
            yield from filter(_stands_alone, sentences)


def _stands_alone(sentence):
    """Whether it is a whole sentence, with enough words of its own to be looked up."""
    own = sentence.removeprefix(_REFUSAL)
    is_part = re.match(r"… [A-Z]|…:", own) or own.endswith("… ….")
    words = _WORD.findall(re.sub(r"^… (is … in …, but )?must be|got …", "", own))
    least = 3 if own.endswith(("…", "….")) else 2
    return own.endswith((".", "?", "…")) and not is_part and len(words) >= least


def _message_of(node):
    """Return the exception or logging call that a node makes, and the expression for its text."""
    match node:
        case ast.Call(func=call, args=[said, *_]) if _CALLS.fullmatch(ast.unparse(call)):
            return ast.unparse(call), said
        case ast.Assign(targets=[ast.Subscript(value=ast.Attribute(attr="problems"))], value=said):
            return "", said
    return "", None


def _says_enough(clause):
    return len(_WORD.findall(clause)) >= (5 if clause.endswith("…") else 4)


def _main_clause(sentence):
    own = sentence.removeprefix(_REFUSAL)
    heads = (own[: end.start()] for end in _CLAUSE_END.finditer(own))
    head = next(filter(_says_enough, heads), None)
    return sentence.replace(own, head.removesuffix(".") + ".") if head else sentence


def _has_heading(sentence, page):
    """Whether a heading of the page begins as the sentence does."""
    return f"### {' '.join(sentence.removesuffix('.').split()[:4])}" in page


def _lines(sentences):
    """Sort their main clauses, and give the refusals' common beginning once."""
    ordered = sorted(set(map(_main_clause, sentences)), key=lambda s: (s.lower(), s))
    page = EXPLAINED.read_text("utf-8")
    ordered = [own for own in ordered if own.startswith(_REFUSAL) or not _has_heading(own, page)]
    reasons = [own.replace(_REFUSAL, "    ") for own in ordered if own.startswith(_REFUSAL)]
    others = [own for own in ordered if not own.startswith(_REFUSAL)]
    return [*others, _REFUSAL.strip(), *reasons] if reasons else others


def text():
    """Return the page."""
    found = {start: set() for start in TOPICS}
    for path in (ROOT / "pymc_apm").rglob("*.py"):
        place = path.relative_to(ROOT / "pymc_apm").as_posix()
        if not _INNER.match(place):
            found[next(start for start in TOPICS if re.match(start, place))].update(messages(path))
    found[""].update(_first_sentence(own, "") for _, own in KEPT.values())
    sections = (
        f"\n## {TOPICS[start]}\n\n```text\n" + "\n".join(_lines(own)) + "\n```\n"
        for start, own in found.items()
    )
    return INTRODUCTION + "".join(sections)
