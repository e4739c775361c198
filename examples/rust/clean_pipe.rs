//! A filter for raw 16-bit audio at 16 kHz. It reads two channels, the microphone and the far end, and writes one.
//!
//!     rtaec export c -o rtaec-c
//!     rustc --edition 2021 -O -L rtaec-c/lib examples/rust/clean_pipe.rs
//!     ./clean_pipe < both.raw > clean.raw

use std::ffi::CStr;
use std::io::{self, Read, Write};
use std::os::raw::{c_char, c_int, c_void};
use std::ptr;

const RATE: c_int = 16000;
const PIECE_BYTES: u64 = 4 * 160; // 10 ms

#[link(name = "rtaec", kind = "static")]
extern "C" {
    fn rtaec_create(rate: c_int, speakers: c_int, mics: c_int, preset: *const c_char, out: *mut *mut c_void) -> c_int;
    fn rtaec_process_s16(aec: *mut c_void, mic: *const i16, far_end: *const i16, out: *mut i16, frames: usize) -> c_int;
    fn rtaec_destroy(aec: *mut c_void);
    fn rtaec_status_text(status: c_int) -> *const c_char;
}

fn check(status: c_int) -> io::Result<()> {
    if status == 0 {
        return Ok(());
    }
    let text = unsafe { CStr::from_ptr(rtaec_status_text(status)) };
    Err(io::Error::new(io::ErrorKind::Other, text.to_string_lossy()))
}

/// One microphone and one loudspeaker.
struct EchoCanceller(*mut c_void);

impl EchoCanceller {
    fn new(rate: c_int) -> io::Result<Self> {
        let mut aec = ptr::null_mut();
        check(unsafe { rtaec_create(rate, 1, 1, ptr::null(), &mut aec) })?;
        Ok(Self(aec))
    }

    fn process(&mut self, mic: &[i16], far_end: &[i16]) -> io::Result<Vec<i16>> {
        assert_eq!(mic.len(), far_end.len());
        let mut out = vec![0; mic.len()];
        check(unsafe { rtaec_process_s16(self.0, mic.as_ptr(), far_end.as_ptr(), out.as_mut_ptr(), mic.len()) })?;
        Ok(out)
    }
}

impl Drop for EchoCanceller {
    fn drop(&mut self) {
        unsafe { rtaec_destroy(self.0) }
    }
}

fn main() -> io::Result<()> {
    let mut aec = EchoCanceller::new(RATE)?;
    let (mut input, mut output) = (io::stdin().lock(), io::stdout().lock());
    let mut bytes = Vec::new();
    while input.by_ref().take(PIECE_BYTES).read_to_end(&mut bytes)? > 0 {
        let (mic, far_end): (Vec<i16>, Vec<i16>) = bytes
            .chunks_exact(4)
            .map(|frame| (i16::from_le_bytes([frame[0], frame[1]]), i16::from_le_bytes([frame[2], frame[3]])))
            .unzip();
        let clean: Vec<u8> = aec.process(&mic, &far_end)?.into_iter().flat_map(i16::to_le_bytes).collect();
        output.write_all(&clean)?;
        output.flush()?;
        bytes.clear();
    }
    Ok(())
}
