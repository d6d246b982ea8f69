//! Integers in memory that the kernel and user space use at once.
//!
//! `core` has only 64-bit atomics for BPF, and no read-modify-write, though the instruction set
//! has both. This is the crate's only unsafe code.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;

/// An atomic integer.
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

// SAFETY: every access is a single aligned load, store or atomic addition.
unsafe impl<T: Send> Sync for Shared<T> {}

#[cfg(test)]
impl<T> Shared<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }
}

/// An atomic integer of any width, read and written as 64 bits.
pub trait Word {
    /// The word's value. Whatever a program reads next has an address that depends on it, so no
    /// barrier is needed.
    fn read(&self) -> u64;
    /// Replaces it, after all earlier writes.
    #[cfg(not(target_arch = "bpf"))]
    fn write(&self, bits: u64);
}

macro_rules! word {
    ($($integer:ident $atomic:ident),*) => {$(
        impl Word for Shared<$integer> {
            #[inline(always)]
            fn read(&self) -> u64 {
                // SAFETY: the cell is live and aligned, and such a load is one instruction.
                unsafe { self.0.get().read_volatile() }.into()
            }

            #[cfg(not(target_arch = "bpf"))]
            fn write(&self, bits: u64) {
                use core::sync::atomic::{$atomic, Ordering};
                // SAFETY: the cell is live and aligned.
                unsafe { $atomic::from_ptr(self.0.get()) }.store(bits as _, Ordering::Release);
            }
        }
    )*};
}
word!(u16 AtomicU16, u32 AtomicU32, u64 AtomicU64);

impl Shared<u64> {
    /// Replaces the value, in no order with other writes. A program may do this too.
    #[inline(always)]
    pub fn overwrite(&self, value: u64) {
        // SAFETY: the cell is live and aligned, and such a store is one instruction.
        unsafe { self.0.get().write_volatile(value) }
    }

    /// Adds to a count that only the holder of some lock writes.
    #[inline(always)]
    pub fn count(&self, amount: u64) {
        self.overwrite(self.read().wrapping_add(amount));
    }

    /// Adds `amount`, whatever other CPUs do.
    #[cfg(target_arch = "bpf")]
    #[inline(always)]
    pub fn add(&self, amount: u64) {
        // SAFETY: an atomic operation on a live and aligned cell.
        unsafe {
            core::arch::asm!(
                "lock *(u64 *)({cell} + 0) += {amount}",
                cell = in(reg) self.0.get(),
                amount = in(reg) amount,
                options(nostack),
            );
        }
    }

    /// Adds `amount`, whatever other CPUs do.
    #[cfg(not(target_arch = "bpf"))]
    pub fn add(&self, amount: u64) {
        use core::sync::atomic::{AtomicU64, Ordering};
        // SAFETY: the cell is live and aligned.
        unsafe { AtomicU64::from_ptr(self.0.get()) }.fetch_add(amount, Ordering::Relaxed);
    }

    /// Adds one if the value is `number`, and says whether it was.
    #[inline(always)]
    pub fn claim(&self, number: u64) -> bool {
        self.exchange_if(number, number.wrapping_add(1))
    }

    /// Makes the value `next` if it is `number`, and says whether it was.
    #[cfg(target_arch = "bpf")]
    #[inline(always)]
    pub fn exchange_if(&self, number: u64, next: u64) -> bool {
        let found: u64;
        // SAFETY: an atomic operation on a live and aligned cell.
        unsafe {
            core::arch::asm!(
                "r0 = cmpxchg_64({cell} + 0, r0, {next})",
                cell = in(reg) self.0.get(),
                next = in(reg) next,
                inout("r0") number => found,
                options(nostack),
            );
        }
        found == number
    }

    /// Makes the value `next` if it is `number`, and says whether it was.
    #[cfg(not(target_arch = "bpf"))]
    pub fn exchange_if(&self, number: u64, next: u64) -> bool {
        use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
        // SAFETY: the cell is live and aligned.
        let cell = unsafe { AtomicU64::from_ptr(self.0.get()) };
        cell.compare_exchange(number, next, SeqCst, SeqCst).is_ok()
    }
}

impl Shared<u32> {
    /// Adds one, and returns what it was.
    #[cfg(target_arch = "bpf")]
    #[inline(always)]
    pub fn take_number(&self) -> u32 {
        let number;
        // SAFETY: an atomic operation on a live and aligned cell.
        unsafe {
            core::arch::asm!(
                "w0 = atomic_fetch_add((u32 *)({cell} + 0), w0)",
                cell = in(reg) self.0.get(),
                inout("r0") 1_u32 => number,
                options(nostack),
            );
        }
        number
    }

    /// Adds one, and returns what it was.
    #[cfg(not(target_arch = "bpf"))]
    pub fn take_number(&self) -> u32 {
        use core::sync::atomic::{AtomicU32, Ordering};
        // SAFETY: the cell is live and aligned.
        unsafe { AtomicU32::from_ptr(self.0.get()) }.fetch_add(1, Ordering::Relaxed)
    }
}
