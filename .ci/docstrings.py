"""Has the site's reference show an `Example:` as code, and each of the arguments that share a line."""

import re

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            # Griffe would take the second name in "first, second: ..." for a type.
            obj.docstring.value = re.sub(
                r"^    \w+(, \w+)+:",
                lambda names: names[0].replace(", ", ",\u00a0"),
                obj.docstring.value,
                flags=re.MULTILINE,
            )
