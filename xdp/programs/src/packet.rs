//! Checked access to the packet buffer.
//!
//! A view borrows the packet, so the compiler refuses what the verifier would: a view that is kept
//! across a change of the packet's length.

use aya_ebpf::{
    bindings::xdp_md,
    helpers::generated::{
        bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
    },
    programs::XdpContext,
};
use orbway_wire::{DropReason, Port, frame::Forwarding};
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    native_endian::{U16, U32, U64},
    transmute_mut, transmute_ref,
};

pub struct Packet {
    context: XdpContext,
    /// Kept here so that the compiler can merge the checks of one stretch of code.
    start: usize,
    end: usize,
}

impl Packet {
    #[inline(always)]
    pub fn new(context: XdpContext) -> Self {
        let mut packet = Self { context, start: 0, end: 0 };
        packet.find_bounds();
        packet
    }

    /// The packet again, in a function that the verifier reads by itself.
    #[inline(always)]
    pub fn from_raw(context: *mut xdp_md) -> Self {
        Self::new(XdpContext::new(context))
    }

    /// What to pass to such a function. If that changes the packet's length, this value is spent.
    #[inline(always)]
    pub fn raw(&self) -> *mut xdp_md {
        self.context.ctx
    }

    /// The context has these as 32-bit numbers, which the verifier turns into pointers. It rejects
    /// the program if the compiler goes on treating them as 32 bits.
    #[inline(always)]
    fn find_bounds(&mut self) {
        (self.start, self.end) = (opaque(self.context.data()), opaque(self.context.data_end()));
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        // Or the compiler may fold the subtraction into 32-bit sums, which pointers must not enter.
        opaque(self.end - self.start)
    }

    #[inline(always)]
    pub fn has_metadata(&self) -> bool {
        opaque(self.context.metadata()) + 4 <= self.start
    }

    #[inline(always)]
    pub fn ingress_ifindex(&self) -> u32 {
        self.context.ingress_ifindex() as u32
    }

    #[inline(always)]
    pub fn receive_queue(&self) -> u32 {
        // SAFETY: the kernel's context is valid while the program runs.
        unsafe { (*self.context.ctx).rx_queue_index }
    }

    /// Only a device map's program may ask.
    #[inline(always)]
    pub fn egress_ifindex(&self) -> u32 {
        // SAFETY: the kernel's context is valid while the program runs.
        unsafe { (*self.context.ctx).egress_ifindex }
    }

    /// The `T` at `offset`.
    #[inline(always)]
    pub fn view<T>(&mut self, offset: usize) -> Result<&mut T, DropReason>
    where
        T: FromBytes + IntoBytes + Unaligned,
    {
        let start = self.start + offset;
        // The compiler turns `start + 1 > end` into `start >= end`, which the verifier cannot use.
        let past = if size_of::<T>() == 1 { opaque(start + 1) } else { start + size_of::<T>() };
        if past > self.end {
            return Err(DropReason::Truncated);
        }
        // SAFETY: the bytes are in the packet, which is ours alone, and any bytes are a `T`.
        Ok(unsafe { &mut *(start as *mut T) })
    }

    /// The `T` at an offset that came from the packet and lies within a satellite frame.
    #[inline(always)]
    pub fn view_within_frame<T>(&mut self, offset: usize) -> Result<&mut T, DropReason>
    where
        T: FromBytes + IntoBytes + Unaligned,
    {
        // The compiler drops a mask that it can prove idle, but the verifier needs to see it.
        self.view(opaque(offset) & 0xFFF)
    }

    /// Copies `len` octets from `offset` to `to`.
    ///
    /// # Safety
    ///
    /// They must be free to write there.
    #[inline(always)]
    pub unsafe fn copy_out(&self, offset: usize, to: *mut u8, len: u32) -> Result<(), DropReason> {
        // SAFETY: the context is valid, and the caller promises the rest.
        let status = unsafe { bpf_xdp_load_bytes(self.context.ctx, offset as u32, to.cast(), len) };
        if status == 0 { Ok(()) } else { Err(DropReason::Truncated) }
    }

    /// Copies `len` octets from `from` to `offset`.
    ///
    /// # Safety
    ///
    /// They must be free to read there.
    #[inline(always)]
    pub unsafe fn copy_in(
        &mut self,
        offset: usize,
        from: *mut u8,
        len: u32,
    ) -> Result<(), DropReason> {
        // SAFETY: the context is valid, and the caller promises the rest.
        let status =
            unsafe { bpf_xdp_store_bytes(self.context.ctx, offset as u32, from.cast(), len) };
        if status == 0 { Ok(()) } else { Err(DropReason::Truncated) }
    }

    /// Adds `octets` at the front, or with a negative number removes them.
    #[inline(always)]
    pub fn grow_front(&mut self, octets: isize) -> Result<(), DropReason> {
        // SAFETY: the context is valid, and no view is alive.
        let status = unsafe { bpf_xdp_adjust_head(self.context.ctx, -octets as i32) };
        self.adjusted(status)
    }

    /// Cuts the packet's end off, or adds zeroes there.
    #[inline(always)]
    pub fn resize(&mut self, len: usize) -> Result<(), DropReason> {
        let change = len.wrapping_sub(self.len()) as i32;
        if change == 0 {
            return Ok(());
        }
        // SAFETY: the context is valid, and no view is alive.
        let status = unsafe { bpf_xdp_adjust_tail(self.context.ctx, change) };
        self.adjusted(status)
    }

    /// Even a refused change voids the packet's pointers.
    #[inline(always)]
    fn adjusted(&mut self, status: i64) -> Result<(), DropReason> {
        self.find_bounds();
        if status == 0 { Ok(()) } else { Err(DropReason::NoRoom) }
    }
}

/// A frame's selector, as an index that the verifier can bound. Older ones lose a number's range
/// when its octets are swapped.
#[inline(always)]
pub fn selector_of(forwarding: &Forwarding) -> u16 {
    opaque(forwarding.selector.get().into()) as u16
}

/// Copies a forwarding field by words. An assignment would become a call to `memmove`.
#[inline(always)]
pub fn copy_forwarding(from: &Forwarding, to: &mut Forwarding) {
    #[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
    #[repr(C)]
    struct Words(U64, U32, U16);

    let (from, to): (&Words, &mut Words) = (transmute_ref!(from), transmute_mut!(to));
    to.0.set(opaque(from.0.get() as usize) as u64);
    to.1.set(from.1.get());
    to.2.set(from.2.get());
}

/// A port's index. The verifier forgets the range of an octet that the compiler has put on the stack.
#[inline(always)]
pub fn index_of(port: Port) -> usize {
    opaque(port.number().into()) % Port::COUNT
}

/// `value`, with all that the compiler knew of it forgotten.
#[inline(always)]
pub fn opaque(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    let value = {
        let mut value = value;
        // An empty block would give two lines one instruction, and the kernel refuses such BTF.
        // SAFETY: the instruction changes nothing.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(pure, nomem, nostack)) };
        value
    };
    value
}
