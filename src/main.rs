#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Under a backlog, huge pages and the allocator's usual second before a purge both raise the peak, for little speed.
/// A much faster purge would fault each signal's pages in anew.
fn keep_memory_near_use() {
    const OPTION_PURGE_DELAY: std::ffi::c_int = 15;
    unsafe extern "C" {
        fn mi_option_set(option: std::ffi::c_int, value: std::ffi::c_long);
    }
    // SAFETY: neither call takes a pointer, and no other thread exists yet.
    unsafe {
        mi_option_set(OPTION_PURGE_DELAY, 200);
        #[cfg(target_os = "linux")]
        libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize);
    }
}

/// Clients' threads may still be running, and the C libraries' exit handlers would free what they use.
fn exit_at_once(code: u8) -> ! {
    let _ = std::io::Write::flush(&mut std::io::stdout());
    // SAFETY: it takes no pointer, and only ends the process.
    unsafe { libc::_exit(code.into()) }
}

fn main() {
    keep_memory_near_use();
    exit_at_once(weir::main())
}
