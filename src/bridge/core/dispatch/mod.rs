//! Which lane calls Temporal next, with what, and what its answer changes.

mod answers;
mod call;
mod dispatcher;
mod lanes;
mod next_call;
mod orders;
mod resends;
mod throttle;
mod turns;
mod waiting_room;

pub use self::call::{Answer, Call, Destination, DueCall, Found, LastFound, Outgoing, Position};
pub use self::dispatcher::{Dispatcher, Dropped};
pub use self::lanes::{Lanes, Wakeup};
pub use self::orders::{Ends, Orders};
pub use self::resends::DeliveredKeys;
