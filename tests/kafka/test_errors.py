"""How each error that a client library can raise is sorted."""

import pytest
from confluent_kafka import KafkaError
from kafka import errors as python_errors

from streambandit.kafka.clients import confluent, kafka_python
from streambandit.kafka.errors import REFUSALS, BrokerError, OutOfRangeError, RefusedError, classify

PYTHON_ERRORS = [
    kind
    for kind in vars(python_errors).values()
    if isinstance(kind, type) and issubclass(kind, python_errors.KafkaError)
    if kind is not python_errors.LogTruncationError
]
CONFLUENT_CODES = [code for name, code in vars(KafkaError).items() if name.isupper()]


def of_python(error):
    return type(classify(kafka_python.codes_of(error), ""))


def of_confluent(*arguments, **flags):
    return type(classify(confluent.codes_of(KafkaError(*arguments, **flags)), ""))


def test_what_a_library_would_retry_stops_no_worker():
    retriable = [kind for kind in PYTHON_ERRORS if kind.retriable]
    assert len(retriable) > 30 and {of_python(kind()) for kind in retriable} == {BrokerError}
    local = {code: of_confluent(code) for code in CONFLUENT_CODES if code < 0}
    assert {code: kind for code, kind in local.items() if kind is not BrokerError} == {
        KafkaError._AUTO_OFFSET_RESET: OutOfRangeError,
        KafkaError._BAD_COMPRESSION: RefusedError,
        KafkaError._NOT_IMPLEMENTED: RefusedError,
    }


def test_both_libraries_errors_are_sorted_alike():
    codes = [code for code in CONFLUENT_CODES if code > 0]
    assert set(REFUSALS) < set(codes)
    for code in codes:
        assert of_confluent(code) is of_python(python_errors.for_code(code)()), code


@pytest.mark.parametrize("code", REFUSALS)
def test_a_refusal_is_found_inside_the_error_that_wraps_it(code):
    cause, kind = python_errors.for_code(code), REFUSALS[code][0]
    for words in (f"Unexpected error: {cause()}", {"a partition": cause}):
        assert of_python(python_errors.KafkaError(words)) is kind
    assert of_confluent(KafkaError._FATAL, f"Fatal error: {KafkaError(code).str()}") is kind


def test_a_fence_means_a_restore_though_it_is_fatal_to_the_producer():
    assert of_python(python_errors.ProducerFencedError()) is BrokerError
    assert of_confluent(KafkaError._FENCED, fatal=True) is BrokerError
    assert of_confluent(KafkaError._UNSUPPORTED_FEATURE, fatal=True) is RefusedError
