"""Named checks of data that would fit without complaint and give a wrong answer.

The readers record each failure among the notes, where they can still name the file's rows. `flaws.enforce` then
refuses, once the model is known.
"""
