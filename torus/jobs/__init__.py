"""Job files: reading them, and running them into a folder.

`reading` turns a file into a `Job`, and `building` turns that into a problem. A `Task` (tasks.py)
is a job or a problem from Python, ready to run. `running` takes it to its end, once `claiming` has
decided what to do with the folder.
"""
