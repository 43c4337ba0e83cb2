"""Users' functions: tracing them, their derivatives, and compiling them to C."""
