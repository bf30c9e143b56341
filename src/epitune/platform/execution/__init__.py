"""From a request to stored runs: steps, the queue, batches, workers, progress and status.

It reaches Ray only through the `Pool` protocol.
"""
