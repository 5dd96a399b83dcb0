from .ridge import ridge as adaptive
