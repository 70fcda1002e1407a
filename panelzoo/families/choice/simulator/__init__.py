"""The data behind the report's simulator, which must work in a page without Python.

A cell is one occasion under one posterior draw. `tables` reads from the graph what each control adds to the
utilities of a large pool of cells. `sample` picks a few thousand for the page, weighted to give the pool's shares.
Cells say little about any one draw, so for intervals the page also gets the graph's own shares, draw by draw, in some
anchor scenarios: a new scenario varies over draws as the mix of anchors does that best fits its cells.
`section` tests the whole against the graph, on other scenarios.
"""
