"""Running a graph at the speed of compiled code, without compiling it.

Once the inputs' shapes are known, most of a graph is fixed: the data, every shape, and where each number goes.
What is left is recorded as a list of loops over one block of memory, which a single kernel plays back. That kernel
is the same for every model, edit and size of panel. It calls the fused Ops' kernels itself.
"""
