"""What can happen along a branch: its bifurcations, and the gaps and ends that lie ahead.

bifurcation.py   the interface: a test, a confirmation and a switch
defining.py      the defining system, by which a bifurcation is followed in two parameters
catalogue.py     the bifurcations that are watched for, each of which has a file
forecast.py      what lies ahead: collapse, resonance and breakdown
crossing.py      the way over an Arnold tongue, as islands.py has that over a chain of islands
endings.py       why a branch has ended
"""
