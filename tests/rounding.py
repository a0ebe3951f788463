"""Fails a test in which jaxsar multiplies matrices at a precision that only a CPU would keep."""

import traceback
from pathlib import Path

import jax

import jaxsar

OURS, TESTS = (str(Path(each).parent) for each in (jaxsar.__file__, __file__))


def forbid_rounded_products():
    bind = jax.lax.dot_general_p.bind

    def checked(*operands, **options):
        # XLA makes an outer product into a plain multiplication.
        summed = options["dimension_numbers"][0][0]
        if summed and options["precision"] is None and operands[0].dtype == "float32":
            files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(None))
            caller = next((file for file in files if file.startswith((OURS, TESTS)) and file != __file__), "")
            assert not caller.startswith(OURS), "a GPU would round this product to three digits; use full_precision"
        return bind(*operands, **options)

    jax.lax.dot_general_p.bind = checked
