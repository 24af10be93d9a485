//! A consumer's log lines, kept apart from its records.
//!
//! In one queue with them, a poll deadlocks when it frees the last trace of a partition: librdkafka logs that while it
//! holds the queue's lock. A deleted topic or a lost right is enough.

use std::ffi::CStr;
use std::sync::Arc;

use rdkafka::ClientContext as _;
use rdkafka::bindings as c;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::Consumer as _;

use super::Consumer;

pub struct LogQueue {
    queue: *mut c::rd_kafka_queue_t,
    consumer: Arc<Consumer>,
}

impl LogQueue {
    pub fn new(consumer: Arc<Consumer>) -> Self {
        let handle = consumer.client().native_ptr();
        // SAFETY: the client is live, and outlives the queue.
        unsafe {
            let queue = c::rd_kafka_queue_new(handle);
            c::rd_kafka_set_log_queue(handle, queue);
            Self { queue, consumer }
        }
    }

    pub fn is_empty(&self) -> bool {
        // SAFETY: the queue is live.
        unsafe { c::rd_kafka_queue_length(self.queue) == 0 }
    }

    /// Hands the lines that wait to the consumer's context, and returns whether there were any.
    #[inline]
    pub fn serve(&self) -> bool {
        // SAFETY: the queue is live.
        let waiting = unsafe { c::rd_kafka_queue_length(self.queue) };
        (0..waiting).for_each(|_| self.serve_one());
        waiting > 0
    }

    #[cold]
    fn serve_one(&self) {
        let (mut facility, mut message, mut level) = (std::ptr::null(), std::ptr::null(), 0);
        // SAFETY: the strings belong to the event, which is freed after their last use.
        unsafe {
            let event = c::rd_kafka_queue_poll(self.queue, 0);
            if !event.is_null() && c::rd_kafka_event_log(event, &mut facility, &mut message, &mut level) == 0
            {
                let [facility, message] =
                    [facility, message].map(|text| CStr::from_ptr(text).to_string_lossy());
                self.consumer.context().log(RDKafkaLogLevel::Debug, &facility, &message);
            }
            c::rd_kafka_event_destroy(event);
        }
    }
}

impl Drop for LogQueue {
    fn drop(&mut self) {
        // SAFETY: the queue is freed only here, and before its client.
        unsafe { c::rd_kafka_queue_destroy(self.queue) }
    }
}
