"""Figures, the HTML report and the export for ParaView.

A figure is a function from a `ReportData` (data.py) to a `Drawing` (drawing.py). catalogue.py names
every figure, and shows how to add one. canvas.py renders drawings, and page.py sets them in HTML.
"""
