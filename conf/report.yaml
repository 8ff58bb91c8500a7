# @package _global_
# What the commands with a report share.
figures: null  # pdf, svg or png: also write each of the report's figures, with its table
figure_width: double  # or single: a journal's columns; or millimetres
