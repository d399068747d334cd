"""`sample`, in four steps: `explore`, `learn`, `bridge` and `check`.

To follow one draw, read `sample`, then `driver.machine`, then `driver.stage`, and then the stages that `method` lists.
"""
