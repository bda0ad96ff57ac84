"""Every public function, class and method, by the name that users know it under."""

import inspect

import gaussjax


def _modules():
    yield "gj", gaussjax
    for name in gaussjax.__all__:
        if inspect.ismodule(module := getattr(gaussjax, name)):
            yield name, module


def _is_ours(item):
    return not inspect.ismodule(item) and item.__module__.startswith("gaussjax")


ITEMS = {
    f"{prefix}.{name}": getattr(module, name)
    for prefix, module in _modules()
    for name in module.__all__
    if _is_ours(getattr(module, name))
}


def _methods():
    """Each once, where it is first defined. An override is described by what it overrides."""
    seen = set()
    for name, kind in ITEMS.items():
        bases = [b for b in getattr(kind, "__mro__", ())[::-1] if _is_ours(b)]
        for member in sorted({m for base in bases for m in vars(base) if not m.startswith("_")}):
            owners = [base for base in bases if member in vars(base)]
            for owner in owners:
                value = vars(owner)[member]
                value = getattr(value, "__func__", None) or getattr(value, "method", value)
                is_new = inspect.isfunction(value) and (owner, member) not in seen
                if is_new and (value.__doc__ or owner is owners[0]):
                    seen.add((owner, member))
                    yield f"{name}.{member}", value


METHODS = dict(_methods())
