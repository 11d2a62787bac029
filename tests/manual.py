"""The contracts that docs/extending.md defines, without its examples of their use."""

import ast
import re
from pathlib import Path

_PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
_CODE = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", _PAGE, re.DOTALL)))
_CODE.body = [node for node in _CODE.body if isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef)]
exec(compile(_CODE, "extending.md", "exec"))
