"""What the site's API pages cannot learn by reading the source: a decorator's option, and inherited docstrings."""

from typing import Any

import griffe


class AsAtRunTime(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if any(str(decorator.value) == "takes_models" for decorator in func.decorators):
            bounds = griffe.Parameter("bounds", kind=griffe.ParameterKind.keyword_only, default="None")
            rest = [each for each in func.parameters if each.kind is griffe.ParameterKind.var_keyword]
            func.parameters = griffe.Parameters(*(each for each in func.parameters if each not in rest), bounds, *rest)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        for name, member in cls.members.items():
            if not (member.is_alias or member.docstring or name.startswith("_")):
                inherited = (base.members[name].docstring for base in cls.mro() if name in base.members)
                member.docstring = next(filter(None, inherited), None)
