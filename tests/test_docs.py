import re
from pathlib import Path


def test_the_python_examples_run():
    page = Path(__file__).parents[1] / "docs" / "python.md"
    examples = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    names = {"__name__": __name__}
    exec("\n".join(examples), names)
    assert names["smoothed"].mean.shape == (3, 2)
