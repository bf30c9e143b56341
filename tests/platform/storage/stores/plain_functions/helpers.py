FACTOR = 2


def scaled(count):
    return FACTOR * count
