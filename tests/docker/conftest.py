import pytest

from support.deployment import PATIENCE


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    import docker

    from support.containers import Site

    try:
        engine = docker.from_env(timeout=PATIENCE)
    except docker.errors.DockerException as error:
        pytest.skip(f"no Docker engine: {error}")
    site = Site(engine, tmp_path_factory.mktemp("clone"))
    try:
        site.build_images(tmp_path_factory.mktemp("debian"))
        yield site
    finally:
        site.remove_images()
        engine.close()
