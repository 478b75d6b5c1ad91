"""Count the programs that JAX compiles, whether or not the persistent cache then holds them."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program which is compiled within the block."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
