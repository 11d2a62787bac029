"""The contracts and models that the manual defines, without its examples of their use."""

import ast
import re
from pathlib import Path

_DOCS = Path(__file__).parents[1] / "docs"
_PAGE = "".join((_DOCS / name).read_text(encoding="utf-8") for name in ("extending.md", "models.md"))
_CODE = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", _PAGE, re.DOTALL)))
_CODE.body = [node for node in _CODE.body if isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef)]
exec(compile(_CODE, "manual", "exec"))
