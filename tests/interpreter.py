"""Triton's interpreter, without its repeated set-up.

At every call of a device function, the interpreter searches `triton.language` for names to replace, which takes a
third of its time. Within one launch, only the first search for each module finds any. This relies on private names, so
other versions of Triton are left as they are.
"""

import importlib.util


def patch_once_per_launch():
    if not importlib.util.find_spec("triton"):
        return
    import triton
    from triton.runtime import interpreter

    if not triton.__version__.startswith("3.7."):
        return
    patch, launch, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def patch_once(function):
        if function.__module__ in patched:
            return None  # only a launch's own call, which is the first, uses the result
        patched.add(function.__module__)
        return patch(function)

    def launch_afresh(*arguments, **options):
        patched.clear()
        return launch(*arguments, **options)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_once, launch_afresh
