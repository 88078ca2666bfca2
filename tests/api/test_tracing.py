import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks.service import running_service, wait_for

TRACE_ID = "0af7651916cd43dd8448eb211c80319c"


@pytest.fixture
def collector():
    spans = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
                spans.extend(span for scope in resource.scope_spans for span in scope.spans)
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", spans
        server.shutdown()


def test_a_request_joins_its_callers_trace_and_probes_are_left_out(collector):
    endpoint, spans = collector
    env = {"OTEL_EXPORTER_OTLP_ENDPOINT": endpoint, "OTEL_BSP_SCHEDULE_DELAY": "50"}
    with running_service("--tracing", "--workers", "1", env=env) as service:
        parent = {"traceparent": f"00-{TRACE_ID}-b7ad6b7169203331-01"}
        assert service.http.post("/prox/l1", json={"v": [314159]}, headers=parent).is_success
        wait_for(lambda: spans)
    assert [(span.name, span.trace_id.hex()) for span in spans] == [
        ("POST /prox/{operator}", TRACE_ID)
    ]
    assert "314159" not in str(spans[0].attributes)
