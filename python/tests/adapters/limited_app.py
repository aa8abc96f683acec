"""The Flask application that test_gunicorn.py serves."""

import os

import flask
import flask_caching
import flask_limiter

import vershm.limits  # noqa: F401


def create(path, strategy, limit):
    app = flask.Flask(__name__)
    app.limiter = flask_limiter.Limiter(
        lambda: "everyone", app=app, storage_uri=f"vershm://{path}", strategy=strategy
    )
    cache = flask_caching.Cache(
        app, config={"CACHE_TYPE": "vershm.cachelib.Cache", "CACHE_ARGS": [f"{path}.cache"]}
    )

    @app.route("/")
    @app.limiter.limit(f"{limit}/hour")
    def serve():
        return str(cache.cache.inc("served"))

    @app.after_request
    def sign(response):
        response.headers["Worker"] = os.getpid()
        return response

    return app
