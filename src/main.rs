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

fn main() -> std::process::ExitCode {
    keep_memory_near_use();
    weir::main()
}
