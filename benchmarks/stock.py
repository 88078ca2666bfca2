"""The peer of the request-path benchmark: soft thresholding in a stock FastAPI handler."""

import numpy as np
from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()


class Request(BaseModel):
    v: list[float]
    step: float = 1.0


class Reply(BaseModel):
    x: list[float]


@app.post("/prox/l1")
def soft_threshold(request: Request) -> Reply:
    v = np.array(request.v)
    return Reply(x=(np.sign(v) * np.maximum(np.abs(v) - request.step, 0)).tolist())
