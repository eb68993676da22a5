"""What the estimators do when their circuits are too deep for `max_depth` or `noise`.

They replace a few deep circuits by many shallow ones, so the error falls as 1/√queries instead of
1/queries. The paper assumes an ideal computer, and the methods here are our own.
"""
